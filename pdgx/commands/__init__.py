"""The sub-commands of `pdgx`, a module each, and what they share."""
