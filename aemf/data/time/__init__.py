"""From a column of time stamps to a uniform grid."""
