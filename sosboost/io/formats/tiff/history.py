"""Record in a TIFF file's tags that it was denoised."""

import re
from itertools import count
from xml.sax.saxutils import escape

from sosboost.io.formats import ifd
from sosboost.io.formats.ifd import Tag

_SOFTWARE, _IMAGE_HISTORY = 305, 37395
# Readers know these programs' files by the exact text, and ScanImage keeps its settings there.
_READ_BY_PROGRAMS = re.compile(rb"MetaSeries|ISS Vista|EPICS areaDetector|SI\.")
_OME_ROOT = re.compile(rb"""<((?:\w+:)?)OME\s[^>]*/Schemas/OME/2016-06["']""")
_NAMESPACE = b"sosboost/history"


def names_software(tags: list[Tag]) -> bool:
    """Whether there is a Software tag to which text can be added."""
    tag = ifd.find(tags, _SOFTWARE)
    return bool(tag and tag.type == ifd.ASCII and not _READ_BY_PROGRAMS.match(tag.data))


def with_history(tags: list[Tag], history: str) -> list[Tag]:
    """The tags in their order, with `history` after any earlier text. A new tag comes last."""
    code = _IMAGE_HISTORY if ifd.find(tags, _SOFTWARE) and not names_software(tags) else _SOFTWARE
    holder = ifd.find(tags, code)

    def recorded(tag: Tag) -> Tag:
        if tag is holder:
            texts = filter(None, [tag.data.rstrip(b"\0"), history.encode()])
            return Tag(code, ifd.ASCII, b"; ".join(texts) + b"\0")
        if tag.code == ifd.DESCRIPTION:
            return tag._replace(data=annotated(tag.data, history))
        return tag

    added = [] if holder else [Tag(code, ifd.ASCII, history.encode() + b"\0")]
    return [*map(recorded, tags), *added]


def annotated(xml: bytes, history: str) -> bytes:
    """OME-XML with a comment on each image, as Bio-Formats and OMERO show no tags of such a file.

    The text is edited, since a parser would change its prefixes and drop its comments.
    """
    root = _OME_ROOT.search(xml)
    if not root:
        return xml
    prefix = root[1]
    image_end, list_end = b"</%sImage>" % prefix, b"</%sStructuredAnnotations>" % prefix
    if image_end not in xml:  # Its images are described in another file.
        return xml
    names = (b"Annotation:sosboost:%d" % number for number in count())
    name = next(one for one in names if one not in xml)
    xml = xml.replace(image_end, b'<%sAnnotationRef ID="%s"/>%s' % (prefix, name, image_end))
    if list_end not in xml:
        xml = re.sub(rb"<%sStructuredAnnotations\b[^>]*/>" % prefix, b"", xml)
        images, _, rest = xml.rpartition(image_end)
        xml = b"%s%s<%sStructuredAnnotations>%s%s" % (images, image_end, prefix, list_end, rest)
    value = b"<%sValue>%s</%sValue>" % (prefix, escape(history).encode(), prefix)
    start = b'<%sCommentAnnotation ID="%s" Namespace="%s">' % (prefix, name, _NAMESPACE)
    before, _, rest = xml.rpartition(list_end)
    return b"".join([before, start, value, b"</%sCommentAnnotation>" % prefix, list_end, rest])
