"""The routes to a fixed point. `solver/method.py` says what each must know."""
