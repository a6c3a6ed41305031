// The model of format_1_mod.npz: a long lead, a long lag, and factors to pull out of expectations.
var c x q p; varexo e; parameters beta gamma;
beta = 0.95; gamma = 2;
model;
  x = 0.5*x(-1) + 0.1*x(-2) + e;
  c = 1 + exp(x);
  q = beta^2*(c(+2)/c)^-gamma;
  p = 1 + beta*(c(+1)/c)^-gamma*(c(+1)/2 - 1) + 0.5*p(+1);
end;
initval; c = 2; q = 1; p = 2; end;
shocks; var e; stderr 0.02; end;
