"""From a fitted guide to the exact posterior, by Hamiltonian chains in non-centred coordinates."""
