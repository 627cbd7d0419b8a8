# Wiener filter; covariance is null (uniform delays), "channel" (the true one) or a file.
name: lmmse
covariance: null
