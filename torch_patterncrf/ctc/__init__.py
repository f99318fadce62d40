"""Output layers for *frames* whose targets are *tokens* without times, as in speech, OCR and basecalling.

``TokenCRF`` takes the place of CTC, and lets the encoder score patterns of tokens.

``TextCRF`` puts regular expressions, word lists and an ``NgramModel`` on a model that was trained with CTC. Such a
model gives a label for each frame. The tokens are those labels with repeats merged and then blanks dropped, and the
*text* is the tokens' strings joined. A rule over the text is then a pattern CRF over the frames.
"""

from .._language import NgramModel
from ._calls import Call
from ._hypotheses import Hypothesis, Word
from ._reader import TextCRF
from ._token_crf import TokenCRF
from ._transcripts import Transcript

__all__ = ["Call", "Hypothesis", "NgramModel", "TextCRF", "TokenCRF", "Transcript", "Word"]

# Pickles name a class by its module, and this is the one that will stay.
for _public in Call, Hypothesis, NgramModel, TextCRF, TokenCRF, Transcript, Word:
    _public.__module__ = __name__
