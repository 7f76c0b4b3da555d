"""What would happen under another treatment: average effects, mediation and attributable fractions."""
