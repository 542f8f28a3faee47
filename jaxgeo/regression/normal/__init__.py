"""The posterior and the predictions of a normal response, whose field can be integrated out exactly."""
