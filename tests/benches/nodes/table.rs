//! Medians and ratios.

/// Each figure of one round, with its name.
pub(crate) type Figures = Vec<(&'static str, f64)>;

/// Runs two things in turn, and prints for each figure both medians with their ranges, and the
/// first median over the second.
pub(crate) fn compare(rounds: usize, sides: [(&str, &dyn Fn() -> Figures); 2]) {
    let mut results = [Vec::new(), Vec::new()];
    for round in 0..rounds {
        // Neither always runs on the heels of the other.
        for side in [round % 2, 1 - round % 2] {
            results[side].push(sides[side].1());
        }
    }
    println!("  {:<40}{:>28}{:>28}{:>8}", "", sides[0].0, sides[1].0, "ratio");
    for (row, (name, _)) in results[0][0].iter().enumerate() {
        let [first, second] = results
            .each_ref()
            .map(|rounds| rounds.iter().map(|figures| figures[row].1).collect::<Vec<_>>());
        let ratio = percentile(&first, 50) / percentile(&second, 50);
        println!("  {name:<40}{:>28}{:>28}{ratio:>8.2}", spread(&first), spread(&second));
    }
}

pub(crate) fn show(name: &str, value: f64) {
    println!("  {name:<60}{:>8}", rounded(value));
}

/// By nearest rank.
pub(crate) fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100).saturating_sub(1)]
}

fn spread(values: &[f64]) -> String {
    let [least, median, most] = [0, 50, 100].map(|percent| rounded(percentile(values, percent)));
    format!("{median} ({least} to {most})")
}

fn rounded(value: f64) -> String {
    let decimals = if value.fract() == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.*}", decimals.max(0.0) as usize)
}
