"""The words of findings about models, their priors and their sampling."""
