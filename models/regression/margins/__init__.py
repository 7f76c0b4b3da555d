"""What a regression says on the scale of its response: margins, slopes, curves and predictions."""
