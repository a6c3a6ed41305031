// Sticky prices, three shocks, and a zero bound that binds in about a tenth of all quarters.
// Run `jaxpea estimate examples/zero_bound.mod`. The data are simulated from it.
var c (long_name='consumption') y (long_name='output') pi (long_name='gross inflation')
    r (long_name='gross interest rate') d (long_name='patience') z (long_name='log productivity')
    output (long_name='output, % from trend') inflation (long_name='inflation, % a year')
    rate (long_name='interest rate, % a year');
varexo e_d (long_name='patience') e_z (long_name='productivity') e_r (long_name='policy');
parameters beta epsilon kappa pi_star phi_pi phi_y rho_d rho_z;
beta = 0.997; epsilon = 6; kappa = 100; pi_star = 1.003;
phi_pi = 2; phi_y = 0.25; rho_d = 0.6; rho_z = 0.8;

model;
  1 / c = beta * exp(d) * r / (c(+1) * pi(+1));
  kappa * (pi / pi_star - 1) * pi / pi_star = 1 - epsilon + (epsilon - 1) * c * y * exp(-2 * z)
    + beta * exp(d) * c / y * kappa * (pi(+1) / pi_star - 1) * pi(+1) / pi_star * y(+1) / c(+1);
  c = (1 - kappa / 2 * (pi / pi_star - 1)^2) * y;
  [name='zero bound']
  r = max(1, pi_star / beta * (pi / pi_star)^phi_pi * y^phi_y * exp(e_r));
  d = rho_d * d(-1) + e_d;
  z = rho_z * z(-1) + e_z;
  output = 100 * log(y);
  inflation = 400 * log(pi);
  rate = 400 * log(r);
end;

steady_state_model;
  c = 1; y = 1; pi = pi_star; r = pi_star / beta; d = 0; z = 0;
  output = 0; inflation = 400 * log(pi); rate = 400 * log(r);
end;

shocks;
  var e_d; stderr 0.0032;
  var e_z; stderr 0.0032;
  var e_r; stderr 0.0032;
end;

varobs output inflation rate;

estimated_params;
  kappa, gamma_pdf, 100, 25;
  phi_pi, normal_pdf, 2, 0.25;
  phi_y, gamma_pdf, 0.25, 0.1;
  rho_d, beta_pdf, 0.6, 0.1;
  rho_z, beta_pdf, 0.8, 0.1;
  stderr e_d, inv_gamma_pdf, 0.0032, 0.002;
  stderr e_z, inv_gamma_pdf, 0.0032, 0.002;
  stderr e_r, inv_gamma_pdf, 0.0032, 0.002;
end;

estimation(datafile='zero_bound.csv');
