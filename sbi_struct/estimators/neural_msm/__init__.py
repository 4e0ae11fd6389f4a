"""MSM-MCMC on neural moments (Creel 2021)."""
