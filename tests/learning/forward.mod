// x = 1 + a E x(+1) + w. It is determinate for |a| < 1, and E-stable for a < 1.
var x w;
varexo e;
parameters a rho;
a = 0.3;
rho = 0.8;

model;
  x = 1 + a*x(+1) + w;
  w = rho*w(-1) + e;
end;

shocks;
  var e; stderr 0.1;
end;
