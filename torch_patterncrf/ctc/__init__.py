"""Regular expressions over the text of speech and OCR models that were trained with CTC.

Such a model gives a label for each *frame*. The *tokens* are those labels with repeats merged and then blanks dropped,
and the *text* is the tokens' strings joined. A rule over the text is then a pattern CRF over the frames.
"""

from ._reader import TextCRF
from ._transcripts import Transcript

__all__ = ["TextCRF", "Transcript"]

# Pickles name a class by its module, and this is the one that will stay.
TextCRF.__module__ = Transcript.__module__ = __name__
