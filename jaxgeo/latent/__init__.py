"""The latent model η = Xβ + Σ Aₖuₖ as pure functions of arrays: its terms, its data, and conditioning on them."""
