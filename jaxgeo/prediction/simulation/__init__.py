"""Conditional and unconditional simulation, exact or sequential."""
