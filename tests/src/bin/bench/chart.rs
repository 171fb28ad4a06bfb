//! A bar chart, as SVG.

const COLOURS: [&str; 5] = ["#c9ccd1", "#a3a8b0", "#737a85", "#7fb2e5", "#1f66ad"];
const LEFT: usize = 140;
const BAR: usize = 20;
const LONGEST: f64 = 440.0;

/// One group of bars for each name, with a value for each of `series`.
pub fn bars(title: &str, series: &[&str], groups: &[(String, Vec<f64>)]) -> String {
    let most = groups
        .iter()
        .flat_map(|group| &group.1)
        .copied()
        .fold(0.0, f64::max);
    let mut body =
        format!("<text x='12' y='24' font-size='16' font-weight='bold'>{title}</text>\n");
    let mut y = 28;
    for (name, values) in groups {
        y += 34;
        body += &format!(
            "<text x='12' y='{}' font-weight='bold'>{name}</text>\n",
            y - 8
        );
        for ((label, value), colour) in series.iter().zip(values).zip(COLOURS.iter().cycle()) {
            let (width, line) = ((value / most * LONGEST) as usize, y + 13);
            body += &format!(
                "<text x='{}' y='{line}' text-anchor='end'>{label}</text>\
                 <rect x='{LEFT}' y='{y}' width='{width}' height='{}' fill='{colour}'/>\
                 <text x='{}' y='{line}'>{value:.2}</text>\n",
                LEFT - 8,
                BAR - 3,
                LEFT + width + 6
            );
            y += BAR;
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='640' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        y + 10
    )
}
