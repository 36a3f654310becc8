# Which quadratic model to use, what its operations cost, and when to renew it.
#
# Uses: costs/units.pxi

from libc.math cimport INFINITY

from sparsekit.families._loss cimport Hessian
from sparsekit.matrix._columns cimport Columns, CrossProducts


cdef enum ModelKind:
    NO_MODEL
    GRAM             # GramModel
    RESIDUAL         # ResidualModel
    SINGLE_RESIDUAL  # SingleModel


# The largest order of a Gram matrix that pays, over the cost of a column. A quadratic loss forms its matrix only once.
cdef double QUADRATIC_GRAM_RATIO = 1.5
cdef double CURVED_GRAM_RATIO = 0.2
cdef double SMALL_QUADRATIC_GRAM = 24  # an order that pays however cheap the columns are
cdef double SMALL_CURVED_GRAM = 64     # the same for other losses, if the columns are not very short
cdef double LARGEST_CURVED_GRAM = 500
cdef double SPARSE_GRAM_RELUCTANCE = 1.5  # an order counts for this much more if another model would be discarded

# A network's neurons move on narrow faces, in so few sweeps that a large Gram matrix is never repaid. So the choice of
# model takes their columns to cost at most this.
cdef double GATED_COLUMN_COST = 600

cdef double LOOKAHEAD = 0.25  # blocks this near their threshold are expected to leave zero before the next refresh
cdef double CURVED_COARSENESS = 0.02  # between eigenvectors; a changing Hessian moves by more between refreshes

cdef enum:
    NYSTROM_RANK = 3          # of the correction to the diagonal bound on the Cox loss's Hessian
    PACKED_SPEEDUP = 4        # of products between packed columns, over those that unpack them
    ROW_REFRESH = 20          # the cost of taking the loss's Hessian, for each entry of eta
    COUPLED_AT_ONCE = 48      # the most directions in a float32 panel,
    COUPLED_ENTRIES = 1 << 22  # and the most entries, which take 16 MB


cdef inline double largest_useful_gram(bint quadratic, bint may_use_single, double column) noexcept nogil:
    """Return the order up to which a Gram matrix pays. A move costs its order, and a `column` or two without one."""
    cdef double least, most
    cdef double order = column * (QUADRATIC_GRAM_RATIO if quadratic else CURVED_GRAM_RATIO)
    if may_use_single:
        order *= SINGLE_SHARE / QUADRATIC_GRAM_RATIO
    if quadratic:
        least = SMALL_QUADRATIC_GRAM
        # Beside very long columns, even packed ones, twice the usual order is not out of proportion.
        most = min(max(column / 8, <double>LARGEST_ORDER), 2.0 * LARGEST_ORDER)
    else:
        least = min(SMALL_CURVED_GRAM, column / 4 + 12)
        most = LARGEST_CURVED_GRAM
    return min(max(order, least), most)


cdef inline ModelKind cheapest_model(ModelKind present, bint quadratic, bint may_use_single, double order,
                                     double column) noexcept nogil:
    """Return the cheapest kind of model, given the `order` of a Gram matrix and the mean cost of a `column`."""
    cdef double limit = largest_useful_gram(quadratic, may_use_single, column)
    if present != GRAM and present != NO_MODEL:  # the choice must not flip back and forth
        limit /= 2
    if order <= limit:
        return GRAM
    return SINGLE_RESIDUAL if may_use_single else RESIDUAL


cdef inline bint sparse_gram_pays(ModelKind present, double order, double refresh, double reading,
                                  double rows) noexcept nogil:
    """Return whether the columns are so sparse that a Gram matrix pays even if it must be refreshed.

    A Hessian lasts some eight lambdas, and a lambda takes some four sweeps.
    """
    if present != GRAM and present != NO_MODEL:
        order *= SPARSE_GRAM_RELUCTANCE
    cdef double with_gram = (refresh + cholesky_cost(order)) / 8 + 4 * order * order
    cdef double without = 12 * (reading + 15 * rows)
    return order <= LARGEST_ORDER and with_gram < without


cdef inline bint worth_copying_to_single(Py_ssize_t dense, Py_ssize_t columns, double n) noexcept nogil:
    """Return whether some columns may be copied to float32: two thirds are dense already, and the copies fit."""
    return 3 * dense >= 2 * columns and single_fits(columns * n)


cdef inline bint worth_renewing(ModelKind kind, double held, double screened, double n) noexcept nogil:
    """Return whether to start a model afresh, because most of the columns that it holds are no longer screened."""
    if held <= 2 * screened:
        return False
    if kind == GRAM:  # those columns slow every move
        return held > 1000
    return held * n > 2 ** 24  # float32 copies only take memory


cdef inline bint worth_refreshing(double work_since, double cost) noexcept nogil:
    """Return whether to take the Hessian anew, which is done as often as keeps it to a quarter of the work."""
    return work_since >= 3 * cost


cdef inline double wasted_work(double work, Py_ssize_t earlier) noexcept nogil:
    """Return what a fresh Hessian might have saved of an evaluation, after that many at its lambda. Two are usual."""
    if earlier > 1:
        return work
    return work * (0.2 * earlier)


cdef inline Py_ssize_t most_with_lookahead(Py_ssize_t active_columns, Py_ssize_t width) noexcept nogil:
    """Return how many columns a Gram matrix may admit at once, counting those that are only expected to be needed."""
    return min(2 * active_columns + 8, LARGEST_ORDER // width)


cdef inline double gram_cost_by_rows(CrossProducts cross, Hessian hessian, Py_ssize_t width, const Py_ssize_t* columns,
                                     Py_ssize_t count) noexcept nogil:
    """Return the work of forming a Gram matrix from the rows of X, or infinity if the Hessian does not allow that."""
    if hessian.is_pairwise:
        return cross.cost(columns, count) * (width * (width - 1) // 2)
    if hessian.is_diagonal or (cross.may_round and width == 1):
        return cross.cost(columns, count) * width
    return INFINITY


cdef double gram_cost_by_columns(Columns store, double product_cost, Py_ssize_t width, const Py_ssize_t* columns,
                                 Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    """Return the work of extending a Gram matrix to the columns from `first` on, by products with the others."""
    cdef double reading = 0, result = 0
    cdef Py_ssize_t j
    for j in range(count):
        reading += column_cost(store.at + columns[j])
        if j >= first:
            result += BATCHED * reading + (6 + product_cost) * store.n
    return max(result * width * width, reading)


cdef inline double block_refresh_cost(double reading, double readings, Py_ssize_t size, Py_ssize_t K) noexcept nogil:
    """Return the work of one block's Hessian from its columns: that many plain readings, and their products."""
    return reading * (readings + BATCHED * size / K)


cdef inline double gram_coupling_cost(double directions, Py_ssize_t blocks, Py_ssize_t coefs, Py_ssize_t order,
                                      Py_ssize_t state) noexcept nogil:
    """Return the work of the Hessian among some directions in the active blocks, from a Gram matrix."""
    cdef double size = <double>coefs / blocks
    if directions >= coefs * 0.9:  # most directions are coordinates
        size = 1
    return directions * (size * order + state + directions * (6 + 2 * size) / 2)


cdef inline double residual_coupling_cost(double directions, double block_size, double pass_cost, double product_cost,
                                          Py_ssize_t rows) noexcept nogil:
    """Return the work of the Hessian among some directions in the active blocks, from the stored columns."""
    return directions * (BATCHED * pass_cost / 2 + (3 + block_size + product_cost) * rows
                         + directions * (4 + 2 * block_size) / 2)


cdef inline double single_coupling_cost(double directions, Py_ssize_t rows) noexcept nogil:
    """Return the work of the Hessian among some directions, from their float32 images under X."""
    if not single_fits(directions * rows):
        return PROHIBITIVE
    return directions * rows * (BATCHED * SINGLE_SHARE * directions / 2 + 6)


cdef inline bint worth_reading_images(double directions, Py_ssize_t coefs, Py_ssize_t K) noexcept nogil:
    """Return whether a Newton step should read its directions' images under X, and not the active columns.

    With many responses the images soon outgrow the columns, which each response reads from cache.
    """
    return directions * K <= coefs * (0.5 + 0.5 / K)
