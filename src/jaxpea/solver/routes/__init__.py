"""The routes to a fixed point. `route.py` says what each must know, and `choice.py` lists them."""
