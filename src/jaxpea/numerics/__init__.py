"""Arrays, small matrices, roots and complementarity problems. Nothing here knows of a model."""
