"""The method of Zhu, Pu, Gupta, Tomlin and Ramchandran, and the schemes that it is compared with.

Their paper, *A Sequential Approximation Framework for Coded Distributed Optimization*, cuts a
factor A of the Hessian into layers A_1, ..., A_L along its singular directions. Any l replies of L
workers give the products with the first l layers. So early iterations can use a truncated problem,
and wait for few workers. In the order of the paper:

    layers.py      the factor and its layers (``coding`` has the code itself)
    spectrum.py    the leading singular values and directions
    oracle.py      the gradient at a level, from coded rounds
    levels.py      one level of Algorithm 1, and when to leave it
    algorithms.py  the iterations on a level: ISTA, FISTA and ADMM
    schemes.py     what a scheme is, and the baselines: uncoded, MDS and copies
    sequential.py  Algorithm 1, with its schedules
    anchored.py    our variant, whose cheap rounds head for the true optimum
    planner.py     the choice of the layers' sizes and replies
    method.py      all of these as one solver for the driver

The rest serves comparisons with other work:

    rivals/        gradient coding, ignoring stragglers, and a rateless code
    first_order.py FISTA and ISTA on the rows as given, for those rivals and for other losses
    gradients.py   the gradients of such a fit, from coded products or from the workers' sums
    products.py    one matrix under any exact scheme, for methods from outside this package
"""
