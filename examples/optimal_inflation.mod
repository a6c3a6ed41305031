// Monetary policy under commitment, with costly price changes and a markup that no subsidy offsets.
var c (long_name='consumption') n (long_name='hours') pi (long_name='inflation')
    r (long_name='interest rate') a (long_name='log productivity') u (long_name='log wage markup');
varexo e_a e_u;
parameters beta epsilon phi rho;
beta = 0.99; epsilon = 6; phi = 60; rho = 0.9;

model;
  1/c = beta*r/(c(+1)*pi(+1));
  c = exp(a)*n*(1 - phi/2*(pi - 1)^2);
  phi*(pi - 1)*pi*exp(a)*n/c = (1 - epsilon + epsilon*exp(u)*c*n/exp(a))*exp(a)*n/c
      + beta*phi*(pi(+1) - 1)*pi(+1)*exp(a(+1))*n(+1)/c(+1);
  a = rho*a(-1) + e_a;
  u = rho*u(-1) + e_u;
end;

initval; c = 1; n = 1; pi = 1; r = 1/beta; end;
shocks; var e_a; stderr 0.01; var e_u; stderr 0.01; end;

planner_objective log(c) - n^2/2;
ramsey_model(planner_discount=beta);
stoch_simul(order=2, irf=20) c pi r;
