"""The paragraph on methods, and its references."""

from fbstjax.analysis.classes._results import ClassSelection
from fbstjax.analysis.results._selection import Selection
from fbstjax.analysis.writeup._stability import Stability
from fbstjax.core._marks import PLAIN

REFERENCES = {
    "Akaike 1974": "Akaike, H. (1974). A new look at the statistical model identification. IEEE "
    "Transactions on Automatic Control, 19(6), 716–723.",
    "Biernacki, Celeux and Govaert 2000": "Biernacki, C., Celeux, G. and Govaert, G. (2000). "
    "Assessing a mixture model for clustering with the integrated completed likelihood. IEEE "
    "Transactions on Pattern Analysis and Machine Intelligence, 22(7), 719–725.",
    "Bolck, Croon and Hagenaars 2004": "Bolck, A., Croon, M. and Hagenaars, J. (2004). Estimating "
    "latent structure models with categorical variables: one-step versus three-step estimators. "
    "Political Analysis, 12(1), 3–27.",
    "Bovy, Hogg and Roweis 2011": "Bovy, J., Hogg, D. W. and Roweis, S. T. (2011). Extreme "
    "deconvolution: inferring complete distribution functions from noisy, heterogeneous and "
    "incomplete observations. The Annals of Applied Statistics, 5(2B), 1657–1677.",
    "Hennig 2007": "Hennig, C. (2007). Cluster-wise assessment of cluster stability. "
    "Computational Statistics & Data Analysis, 52(1), 258–271.",
    "Kish 1965": "Kish, L. (1965). Survey Sampling. New York: Wiley.",
    "Lauretto and Stern 2005": "Lauretto, M. S. and Stern, J. M. (2005). FBST for mixture model "
    "selection. AIP Conference Proceedings, 803, 121–128.",
    "Mendell and Elston 1974": "Mendell, N. R. and Elston, R. C. (1974). Multifactorial "
    "qualitative "
    "traits: genetic analysis and prediction of recurrence risks. Biometrics, 30(1), 41–57.",
    "Pereira and Stern 1999": "Pereira, C. A. B. and Stern, J. M. (1999). Evidence and "
    "credibility: full Bayesian significance test for precise hypotheses. Entropy, 1(4), 99–110.",
    "Schwarz 1978": "Schwarz, G. (1978). Estimating the dimension of a model. The Annals of "
    "Statistics, 6(2), 461–464.",
    "Sclove 1987": "Sclove, S. L. (1987). Application of model-selection criteria to some problems "
    "in multivariate analysis. Psychometrika, 52(3), 333–343.",
}


def methods(
    result: Selection | ClassSelection, related: bool, stability: Stability | None
) -> tuple[str, list[str]]:
    last, marks, inner = result.tests[-1], result._marks or PLAIN, result._inner
    version = f"fbstjax {result._origin.version}" if result._origin else "fbstjax (before 0.4)"
    model = "; ".join(line.rstrip(".") for line in inner.tests[-1]._structure) or "full covariances"
    sentences = [
        f"Finite mixtures were fitted to {result.n_rows:,} rows of {len(result.columns):,} "
        f"variable(s) with {version} and the seed {result.seed}.",
        "Each number of components was tested against one more by the Full Bayesian Significance "
        "Test (Pereira and Stern 1999; Lauretto and Stern 2005), with these settings: "
        f"{', '.join(result.tests[0]._settings)}.",
    ]
    optional = {
        "The critical level came from datasets simulated under the smaller fit, unless "
        "the evidence was plain.": last.replicates,
        f"The number of components, {result.n_components}, was given and not "
        f"chosen.": result._asked,
        f"The model was as follows: {model}.": True,
        f"Its {result.n_components} components were summarised as {result.n_groups} "
        "group(s), which is no test.": result.n_groups != result.n_components,
        "Some columns were left out or reduced before the fit.": inner is not result,
        "Incomplete rows counted by the values that they had, on the assumption that cells are "
        "missing at random.": (result._rows() != result._rows()).any(),
        "Sampling weights were scaled to their effective number (Kish 1965).": marks.weights
        is not None,
        "Known errors were deconvolved (Bovy, Hogg and Roweis 2011).": marks.errors is not None,
        "Censored cells counted by their probability, which is approximate where a row has several "
        "(Mendell and Elston 1974).": marks.low is not None,
        "AIC (Akaike 1974), BIC (Schwarz 1978), adjusted BIC (Sclove 1987) and ICL (Biernacki, "
        "Celeux and Govaert 2000) were taken at the posterior modes.": True,
        "Outside variables were compared with the correction for misclassification, "
        "robust standard errors and Wald tests (Bolck, Croon and Hagenaars 2004).": related,
    }
    sentences += [text for text, wanted in optional.items() if wanted]
    if stability:
        sentences.append(
            f"The selection was repeated on {len(stability.jaccard)} subsamples of "
            f"{stability.fraction:.0%}, drawn without replacement with the seed "
            f"{stability.seed}, and "
            "groups were matched by Jaccard's index (Hennig 2007)."
        )
    text = " ".join(sentences)
    return text, [full for short, full in REFERENCES.items() if short in text]
