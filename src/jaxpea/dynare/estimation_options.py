"""The options of `estimation`, sorted by what they mean for an estimate.

One that changes the likelihood is followed or refused. So is one that is not listed here, since
nothing is known of it.
"""

from jaxpea.dynare.keywords import words

ESTIMATING = "estimation", "method_of_moments"
OBSERVING = *ESTIMATING, "calib_smoother"
"""The commands that read data. A file is estimated as the first of these that it has says."""

DATA_OPTIONS: dict[str, int | None] = dict(datafile=None, xls_sheet=None, xls_range=None)
DATA_OPTIONS |= dict(first_obs=1, nobs=1, presample=0, prefilter=0, loglinear=0, logdata=0)
"""Those that choose the data: a count with its least value, or a text."""

FOLLOWED = {*DATA_OPTIONS} | words("""
    last_obs lik_init diffuse_filter kalman_algo heteroskedastic_filter mode_file mode_compute
    mh_replic load_mh_file prior_trunc nonlinear_filter_initialization
    harvey_scale_factor
""")

_OTHER_MODEL = "Remove it, to estimate the model itself."
OTHER_LIKELIHOODS = dict(
    dsge_var=f"a DSGE-VAR is not supported. {_OTHER_MODEL}",
    partial_information=f"partial information is not supported. {_OTHER_MODEL}",
    conditional_likelihood="this likelihood is not supported. Remove it, and use `presample`.",
    filter_initial_state="a start away from the steady state is not supported. Remove the block, "
    "and use `presample`.",
    deterministic_trends="this block is not supported. Use `observation_trends`.",
)
"""Options and blocks that are refused wherever data are filtered, with the cause."""

SET_IN_MATLAB = {
    ("M_", "H"): "Give measurement errors in a `shocks` block.",
    ("M_", "heteroskedastic_shocks"): "Write a `heteroskedastic_shocks` block.",
    ("options_", "varobs"): "Write `varobs`.",
    ("options_", "trend_coeffs"): "Write an `observation_trends` block.",
    ("options_", "prior_restrictions"): "Remove the line.",
}
"""Fields that would change the estimate, and are read only from Dynare's own statements."""

_RESTRICTS = "a prior on what the model implies is not supported. Remove it."
OTHER_PRIORS = dict.fromkeys(
    ["endogenous_prior", "irf_calibration", "moment_calibration"], _RESTRICTS
)
"""Those that are refused only in a search."""

# These choose among Dynare's own approximations, algorithms and outputs.
WITHOUT_BEARING = words("""
    order pruning k_order_solver aim_solver dr dr_algo qz_criterium qz_zero_threshold solve_algo
    dr_cycle_reduction_tol dr_cycle_reduction_maxiter dr_logarithmic_reduction_tol
    dr_logarithmic_reduction_maxiter sylvester sylvester_fixed_point_tol lyapunov
    lyapunov_fixed_point_tol lyapunov_doubling_tol lyapunov_complex_threshold huge_number

    kalman_tol diffuse_kalman_tol riccati_tol fast_kalman_filter lik_algo
    use_univariate_filters_if_singularity_is_detected keep_kalman_algo_if_singularity_is_detected
    rescale_prediction_error_covariance no_init_estimation_check_first_obs constant noconstant
    number_of_particles filter_algorithm resampling resampling_method resampling_threshold
    proposal_approximation distribution_approximation cpf_weights particle_filter_options

    optim additional_optimizer_steps silent_optimizer analytic_derivation analytic_derivation_mode
    cova_compute use_penalized_objective_for_hessian mode_check mode_check_neighbourhood_size
    mode_check_symmetric_plots mode_check_number_of_points recursive_estimation_restart

    posterior_sampling_method posterior_sampler_options mcmc_jumping_covariance sub_draws
    posterior_max_subsample_draws load_results_after_load_mh nodiagnostic taper_steps
    geweke_interval raftery_lewis_diagnostics raftery_lewis_qrs brooks_gelman_plotrows
    no_posterior_kernel_density dsge_varlag

    dirname tex nograph graph nodisplay graph_format noprint print plot_priors posterior_graph
    posterior_nograph conf_sig irf irf_shocks irf_plot_threshold bayesian_irf relative_irf ar
    moments_varendo contemporaneous_correlation conditional_variance_decomposition forecast
    forecasts_conf_sig smoother smoother_redux frequentist_smoother filtered_vars filter_step_ahead
    filter_covariance filter_decomposition updated_covariance smoothed_state_uncertainty
    selected_variables_only consider_all_endogenous consider_all_endogenous_and_auxiliary
    consider_only_observed parameter_set use_pct
""")


def is_known(option: str) -> bool:
    listed = FOLLOWED, OTHER_LIKELIHOODS, OTHER_PRIORS, WITHOUT_BEARING
    return option.startswith("mh_") or any(option in names for names in listed)
