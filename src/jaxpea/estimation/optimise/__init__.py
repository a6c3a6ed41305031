"""The searches over parameters that calibration and the estimators share."""
