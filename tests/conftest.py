import os

# The tests run in one process per core, where the threads of BLAS would only fight each other.
for _name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
    os.environ.setdefault(_name, "1")
