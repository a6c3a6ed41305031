// The stochastic growth model. Run `jaxpea solve examples/growth.mod`.
var c (long_name='consumption') k (long_name='capital') z (long_name='log productivity');
varexo e;
parameters alpha beta delta gamma rho sigma;
alpha = 0.36; beta = 0.99; delta = 0.025; gamma = 2; rho = 0.95; sigma = 0.01;

model;
  c^-gamma = beta * c(+1)^-gamma * (alpha * exp(z(+1)) * k^(alpha - 1) + 1 - delta);
  c + k = exp(z) * k(-1)^alpha + (1 - delta) * k(-1);
  z = rho * z(-1) + sigma * e;
end;

steady_state_model;
  k = (alpha / (1 / beta - 1 + delta))^(1 / (1 - alpha));
  c = k^alpha - delta * k;
  z = 0;
end;

shocks;
  var e; stderr 1;
end;

stoch_simul(order=3, irf=0, nomoments, noprint, nograph);
