"""An ODE solve as one operation: its vector field is traced once, and looped over or compiled."""
