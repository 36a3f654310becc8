"""From the text of a formula to its terms, and from those and a frame to a matrix.

A *source* is a column of the frame that the formula reads. A *variable* is a source or an expression of sources, and
gives labels or columns of numbers. A *term* is a product of variables, and becomes one group. A *cell* is a combination
of levels, one from each of a term's factors. In ``bs(age, df=4):sex`` the sources are age and sex, the variables are
``bs(age, df=4)`` and ``sex``, and the term has four columns for each of its two cells.
"""
