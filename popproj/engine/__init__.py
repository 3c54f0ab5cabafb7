"""The cohort-component step, on arrays whose first axis is the trajectory."""
