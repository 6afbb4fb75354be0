"""Signal processing on arrays: cutting, response removal, filters, resampling, rotation."""
