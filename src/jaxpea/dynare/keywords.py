"""Dynare's commands and blocks, sorted by what they mean for a global solution."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DECLARATIONS = _words("var varexo varexo_det parameters predetermined_variables varobs")

READ_BLOCKS = _words("""
    model steady_state_model initval endval shocks occbin_constraints homotopy_setup
    estimated_params estimated_params_init estimated_params_bounds
""")

SKIPPED_BLOCKS = _words("""
    histval mshocks heteroskedastic_shocks observation_trends deterministic_trends optim_weights
    osr_params_bounds conditional_forecast_paths svar_identification moment_calibration
    irf_calibration shock_groups init2shocks filter_initial_state matched_moments matched_irfs
    matched_irfs_weights generate_irfs epilogue estimated_params_remove ramsey_constraints
    shock_paths perfect_foresight_controlled_paths
""")

SOLVING = _words("""
    stoch_simul estimation simul perfect_foresight_setup perfect_foresight_solver extended_path
    perfect_foresight_with_expectation_errors_setup perfect_foresight_with_expectation_errors_solver
    occbin_setup occbin_solver method_of_moments identification calib_smoother dynare_sensitivity
    sensitivity
""")

STEADY = _words("steady check resid")
"""Commands that run `steady_state_model`, which may set parameters."""

SKIPPED_COMMANDS = _words("""
    model_info model_diagnostics model_options model_local_variable model_comparison periods
    write_latex_dynamic_model write_latex_static_model write_latex_original_model
    write_latex_steady_state_model write_latex_parameter_table write_latex_definitions
    write_latex_prior_table collect_latex_files save_params_and_steady_state rplot dynatype dynasave
    shock_decomposition realtime_shock_decomposition plot_shock_decomposition
    initial_condition_decomposition squeeze_shock_decomposition forecast conditional_forecast
    plot_conditional_forecast smoother2histval histval_file initval_file occbin_graph
    occbin_write_regimes unit_root_vars varexobs dsample set_time set_dynare_seed
    generate_trace_plots prior_function posterior_function bvar_density bvar_forecast sbvar
    print_bytecode_dynamic_model print_bytecode_static_model compilation_setup osr_params
    load_params_and_steady_state
""")

_POLICY = (
    "optimal policy is not supported. Write the planner's first-order conditions as the model."
)
_TRENDS = "automatic detrending is not supported. Write the model in stationary variables."
_EDITS = "editing a model after its declaration is not supported. Use @#if around its equations."
_SEMI = "semi-structural expectations are not supported. Write them out as equations."

REFUSED = {
    "external_function": "external functions are not supported. Write the formula in the model, "
    "or write the model in Python.",
    "sigma_e": "this form is not supported. Use a `shocks` block.",
    "heterogeneity_dimension": "heterogeneous-agent blocks are not supported.",
    "markov_switching": "Markov switching is not supported in .mod files. Use pea.MarkovChain.",
}
REFUSED |= dict.fromkeys(
    _words("ramsey_model ramsey_policy discretionary_policy osr evaluate_planner_objective"),
    _POLICY,
)
REFUSED |= dict.fromkeys(_words("trend_var log_trend_var deflator log_deflator"), _TRENDS)
REFUSED |= dict.fromkeys(_words("change_type model_remove model_replace var_remove"), _EDITS)
REFUSED |= dict.fromkeys(
    _words("var_model pac_model var_expectation_model trend_component_model"), _SEMI
)

BLOCKS = READ_BLOCKS | SKIPPED_BLOCKS
ALL = (
    DECLARATIONS
    | BLOCKS
    | SOLVING
    | STEADY
    | SKIPPED_COMMANDS
    | {*REFUSED, "planner_objective", "verbatim"}
)
ALL -= {"deflator", "log_deflator"}
