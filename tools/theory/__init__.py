"""The measurements and pictures behind the pages on theory and encoders."""
