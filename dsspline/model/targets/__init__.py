"""The cells of a map that are not those of the model's own predictors: `crs=` and `like=`."""
