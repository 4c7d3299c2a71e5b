"""From counts to parameters: likelihoods, their maxima, intervals, and a check of the fit."""
