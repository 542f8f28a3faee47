"""The latent Gaussian model that kriging and regression share, as pure functions of arrays.

The linear predictor is η = Xβ + Σ Aₖuₖ: a trend, plus Gaussian vectors uₖ that the matrices Aₖ map to the rows of the
data. This package holds those terms, conditions them on measurements with normal errors, and predicts from the result.
"""
