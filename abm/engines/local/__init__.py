"""The `exact` engine for places, traits, mates and many states: it keeps rules as templates.

One fixed kernel serves every model. It proposes events under bounds that hold while counts, totals
and traits stay in boxes, and accepts each with its true share of the bound.
"""
