"""Templates, forecasts and planners: a snapshot in, a plan out."""
