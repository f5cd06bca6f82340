"""From the solver to a detector: prepare the loads, choose the weights, and name the events."""
