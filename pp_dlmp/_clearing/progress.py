"""The progress bar: a widget in a notebook that has ipywidgets, and otherwise text."""

import warnings

from tqdm import TqdmWarning

with warnings.catch_warnings():
    warnings.simplefilter("ignore", TqdmWarning)  # it asks for ipywidgets, which nobody needs
    from tqdm.auto import tqdm as tqdm
