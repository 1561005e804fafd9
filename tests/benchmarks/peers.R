# Times one R peer on the data in a folder, and prints "name,seconds" lines. Loading packages and data is not timed.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
read <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")))

report <- function(name, work, repeats = 3) {
  once <- function() system.time(capture.output(suppressWarnings(suppressMessages(work()))), gcFirst = FALSE)[["elapsed"]]
  cat(name, ",", min(replicate(repeats, once())), "\n", sep = "")
}

if (arguments[1] == "glmmTMB" && file.exists(file.path(arguments[2], "qatar.csv"))) {
  for (name in c("qatar", "qatar_trend", "denmark")) {
    rows <- read(name)
    formula <- reformulate(c("1", setdiff(names(rows), c("deaths", "exposure"))), "cbind(deaths, exposure - deaths)")
    report(name, function() glmmTMB(formula, rows, betabinomial()))
  }
}

if (arguments[1] == "glmmTMB" && file.exists(file.path(arguments[2], "years.csv"))) {
  years <- read("years")
  lives <- cbind(deaths, lives - deaths) ~ sex + age10 + year10
  with_years <- update(lives, ~ . + (1 | year))
  rates <- deaths ~ sex + age10 + year10 + offset(log(exposure)) + (1 | year)
  report("poisson_years", function() glmmTMB(rates, years, poisson()))
  report("negbin_years", function() glmmTMB(rates, years, nbinom2()))
  report("beta_years", function() glmmTMB(with_years, years, betabinomial()))
  report("beta_dispersion", function() glmmTMB(lives, years, betabinomial(), dispformula = ~ sex + age10))
  report("beta_both", function() glmmTMB(with_years, years, betabinomial(), dispformula = ~ sex + age10))
  if (file.exists(file.path(arguments[2], "areas.csv"))) {
    areas <- read("areas")
    terms <- ~ sex + age10 + I(age10^2) + (1 | id)
    report("poisson_areas", function() glmmTMB(update(terms, deaths ~ . + offset(log(exposure))), areas, poisson()))
    report("beta_areas", function() glmmTMB(update(terms, cbind(deaths, lives - deaths) ~ .), areas, betabinomial()))
  }
}

if (arguments[1] == "MortalityLaws") {
  cases <- split(read("laws"), ~case)
  method <- c(log = "LF2", chi2 = "LF3", poisson = "poissonL")
  fit <- function(rows) {
    given <- if (rows$rate[1] == "q") list(qx = rows$target)
      else if (rows$loss[1] == "poisson") list(Dx = rows$deaths, Ex = rows$exposure)
      else list(mx = rows$target)
    do.call(MortalityLaw, c(list(x = rows$age, law = rows$law[1], opt.method = method[[rows$loss[1]]]), given))
  }
  for (name in names(cases)) report(name, function() fit(cases[[name]]), 1)
}

if (arguments[1] == "geepack") {
  rows <- read("gee")
  report("gee", function() {
    QIC(geeglm(y ~ country + sex + factor(age) + factor(age):(k + k2 + t), data = rows, id = cluster, waves = year,
               weights = weight, corstr = "ar1"), env = globalenv())
  }, 1)
}

if (arguments[1] == "StMoMo") {
  rows <- read("family")
  deaths <- unclass(xtabs(deaths ~ age + year, rows))
  exposure <- unclass(xtabs(exposure ~ age + year, rows))
  below <- function(x, ages) mean(ages) - x
  models <- list(
    lee_carter = lc(), renshaw_haberman = rh(), apc = apc(), cbd = cbd("log"), m6 = m6("log"), m7 = m7("log"),
    plat = StMoMo("log", TRUE, c("1", below, function(x, ages) pmax(below(x, ages), 0)), "1")
  )
  for (name in names(models)) {
    set.seed(1)
    report(name, function() {
      fit(models[[name]], Dxt = deaths, Ext = exposure, ages = unique(rows$age), years = unique(rows$year), verbose = FALSE)
    }, if (name == "renshaw_haberman") 1 else 3)
  }
}

if (arguments[1] == "WH") {
  rows <- read("surface")
  deaths <- unclass(xtabs(deaths ~ age + year, rows))
  exposure <- unclass(xtabs(exposure ~ age + year, rows))
  report("surface", function() WH(deaths, exposure, verbose = 0))
}

if (arguments[1] == "DemoDecomp") {
  rates <- split(read("causes")$rate, read("causes")$year)
  report("its_own", function() stepwise_replacement(Mxc2e0abrvec, rates[[1]], rates[[2]], dims = c(100, 6)), 10)
  lean <- function(by_cause) {
    m <- rowSums(matrix(by_cause, 100))
    q <- c((m / (1 + m / 2))[-100], 1)
    sum(cumprod(c(1, 1 - q[-100])) * q / m)
  }
  report("lean", function() stepwise_replacement(lean, rates[[1]], rates[[2]]), 10)
}
