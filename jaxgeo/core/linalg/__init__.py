"""The linear algebra of Gaussian models: factorisations, kriging systems and Vecchia's approximation."""
