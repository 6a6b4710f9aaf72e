# R's apcluster, as one of the tools of tools.py.
#
#     Rscript apcluster.R FOLDER MAX_ITERATIONS STABLE_ITERATIONS

suppressMessages({library(Matrix); library(apcluster)})
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
numbers <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)

n <- numbers("points")
similarities <- if (file.exists(path("sources"))) {
  sparseMatrix(numbers("sources"), numbers("targets"), x = numbers("values"),
               dims = c(n, n), index1 = FALSE, repr = "T")
} else {
  matrix(numbers("values"), n, byrow = TRUE)
}
preference <- if (file.exists(path("preference"))) numbers("preference") else NA

run <- function() {
  started <- Sys.time()
  result <<- suppressWarnings(apcluster(
    similarities, p = preference, lam = 0.9,
    maxits = as.integer(arguments[2]), convits = as.integer(arguments[3])
  ))
  as.numeric(Sys.time() - started, units = "secs")
}
seconds <- run()
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
while (sum(seconds) < 3 && length(seconds) < 51) seconds <- c(seconds, run())

exemplar <- if (length(result@exemplars)) result@idx - 1 else rep(-1, n)
writeBin(as.numeric(exemplar), path("exemplar"))
cat(median(seconds), 1024 * peak, result@it, "nan\n")
