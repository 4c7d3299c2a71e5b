"""Mesa agents that have places or traits, and so differ within a compartment.

A model with traits and no space has one place. Read `residents`, `reading` and `firings` for what
the rules mean, then `proposals` and `flow` for how events are found.
"""
