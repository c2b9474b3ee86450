"""Find the entries of a tall or square operator from its products.

`glance` tells whether it is sparse, `pattern` finds where its entries lie, `values` reads them, and
`recovered` says how far the matrix may be trusted to be the operator.
"""
