function report_and_stop(command)
% Stands in for each of Dynare's solving commands: writes the first order as JSON, and exits.
global M_ oo_ options_ estim_params_
options_.order = 1;
options_.loglinear = false;
options_.k_order_solver = false;
options_.qz_criterium = 1 + 1e-6;
report.command = command;
try
    if strcmp(command, 'dynare_estimation') && options_.diffuse_filter
        options_.steadystate.nocheck = true;
    end
    if isstruct(estim_params_)
        started = set_all_parameters(set_prior(estim_params_, M_, options_), estim_params_, M_);
        missing = isnan(M_.params);
        M_.params(missing) = started.params(missing);
    end
end
try
    oo_.dr = set_state_space(oo_.dr, M_, options_);
    [dr, info, M_, oo_] = resol(0, M_, options_, oo_);
    if info(1)
        error('resol ended with code %d', info(1));
    end
    own = 1:M_.orig_endo_nbr;
    states = M_.nstatic + (1:M_.nspred);
    now = dr.ghu;
    responses = [];
    % Dynare's first order is not valid under these options, or with shocks at other dates.
    is_valid = ~(options_.block || options_.bytecode || M_.maximum_exo_lag || M_.maximum_exo_lead);
    for period = 1:6 * (is_valid && M_.exo_nbr > 0)
        responses = [responses; reshape(now(dr.inv_order_var(own), :), [], 1)];
        now = dr.ghx * now(states, :);
    end
    report.variables = M_.endo_names(own);
    report.shocks = M_.exo_names;
    report.parameter_names = M_.param_names;
    digits = @(x) sprintf('%.17g ', full(real(x)));
    report.steady_state = digits(dr.ys(own));
    report.parameters = digits(M_.params);
    report.covariance = digits(M_.Sigma_e);
    report.responses = digits(responses);
    report.estimates = isstruct(estim_params_);
catch failure
    report.error = failure.message;
end
file = fopen(getenv('REPORT'), 'w');
fputs(file, jsonencode(report));
fclose(file);
exit(0, 'force');
end
