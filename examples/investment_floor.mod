// A growth model in which investment cannot fall more than 2.5% below its steady state.
// Run `jaxpea solve examples/investment_floor.mod`, or add `-D floor=false`.

@#ifndef floor
  @#define floor = true
@#endif

var c  $c$   (long_name='consumption')
    k  $k$   (long_name='capital')
    y  $y$   (long_name='output')
    i  $i$   (long_name='investment')
    mu $\mu$ (long_name='multiplier on the floor')
    z  $z$   (long_name='log productivity');
varexo e;
parameters alpha beta delta gamma rho sigma lowest;

alpha  = 0.36;
beta   = 0.99;
delta  = 0.025;
gamma  = 2;
rho    = 0.95;
sigma  = 0.01;
lowest = 0.975;

model;
  [name='Euler']
  c^(-gamma) - mu = beta*(c(+1)^(-gamma)*(alpha*y(+1)/k + 1 - delta) - (1-delta)*mu(+1));
  c + i = y;
  k = (1-delta)*k(-1) + i;
  y = exp(z)*k(-1)^alpha;
  z = rho*z(-1) + sigma*e;
@#if floor
  [name='floor', relax='floor']
  mu = 0;
  [name='floor', bind='floor']
  i = lowest*steady_state(i);
@#else
  mu = 0;
@#endif
end;

@#if floor
occbin_constraints;
  name 'floor'; bind i < lowest*steady_state(i); relax mu < 0;
end;
@#endif

steady_state_model;
  k = (alpha/(1/beta - 1 + delta))^(1/(1-alpha));
  y = k^alpha;
  i = delta*k;
  c = y - i;
end;

shocks;
  var e; stderr 1;
end;
