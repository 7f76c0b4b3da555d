"""Means, totals, quantiles, ratios and shares, as plain weighted estimates with joint draws. Nothing is sampled."""
