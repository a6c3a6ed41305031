"""The likelihood: filters, smoothing, its maximum and the posterior."""
