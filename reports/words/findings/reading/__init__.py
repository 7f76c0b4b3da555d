"""The words of findings about files, surveys and the values in them."""
