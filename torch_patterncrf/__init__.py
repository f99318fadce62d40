from .patterns import PatternSet
from .words import END, START
