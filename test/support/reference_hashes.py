"""What Python's imagehash makes of a picture. Apart from pictures.py, which the demo uses with no imaging library."""

import io

import imagehash
from PIL import Image


def reference_phash(content):
    return str(imagehash.phash(Image.open(io.BytesIO(content))))
