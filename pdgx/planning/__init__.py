"""From one tolerance to the states, nodes and steps that meet it."""
