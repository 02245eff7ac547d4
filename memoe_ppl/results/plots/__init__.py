"""The plots. Importing matplotlib is slow, so nothing here is imported before it is used."""
