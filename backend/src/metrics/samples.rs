//! Gathering the samples of one scrape, and writing them in Prometheus's text format.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::device::Histogram;

/// A label beside `vm`, if the series has one.
pub type Label<'a> = Option<(&'static str, &'a str)>;

/// A metric's name, without the `pagepress_` that all begin with, and its help.
pub type Name = (&'static str, &'static str);

#[derive(Default)]
pub struct Samples {
    /// The `vm` label of the samples that follow.
    pub vm: String,
    families: Vec<(&'static str, MetricFamily)>,
}

impl Samples {
    pub fn gauge(&mut self, name: Name, label: Label<'_>, value: f64) {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        self.add(name, MetricType::GAUGE, label, |metric| {
            metric.set_gauge(gauge)
        });
    }

    pub fn counter(&mut self, name: Name, label: Label<'_>, value: f64) {
        let mut counter = proto::Counter::default();
        counter.set_value(value);
        self.add(name, MetricType::COUNTER, label, |metric| {
            metric.set_counter(counter)
        });
    }

    /// Adds up `parts`, which have the same bounds, in units of `1 / per_unit`.
    pub fn histogram(&mut self, name: Name, label: Label<'_>, parts: &[&Histogram], per_unit: f64) {
        let bounds = parts.first().map_or(&[][..], |part| part.bounds);
        let in_bucket = |index: usize| {
            parts
                .iter()
                .map(|part| part.buckets[index].get())
                .sum::<u64>()
        };
        let mut count = 0;
        let buckets = bounds.iter().enumerate().map(|(index, &bound)| {
            count += in_bucket(index);
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound as f64 / per_unit);
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(count + in_bucket(bounds.len()));
        histogram
            .set_sample_sum(parts.iter().map(|part| part.sum.get() as f64).sum::<f64>() / per_unit);
        self.add(name, MetricType::HISTOGRAM, label, |metric| {
            metric.set_histogram(histogram)
        });
    }

    fn add(
        &mut self,
        (name, help): Name,
        kind: MetricType,
        label: Label<'_>,
        fill: impl FnOnce(&mut Metric),
    ) {
        let labels = [Some(("vm", self.vm.as_str())), label]
            .into_iter()
            .flatten()
            .map(|(name, value)| {
                let mut pair = LabelPair::default();
                pair.set_name(name.to_owned());
                pair.set_value(value.to_owned());
                pair
            });
        let mut metric = Metric::from_label(labels.collect());
        fill(&mut metric);
        let index = self
            .families
            .iter()
            .position(|family| family.0 == name)
            .unwrap_or_else(|| {
                let mut family = MetricFamily::default();
                family.set_name(format!("pagepress_{name}"));
                family.set_help(help.to_owned());
                family.set_field_type(kind);
                self.families.push((name, family));
                self.families.len() - 1
            });
        self.families[index].1.mut_metric().push(metric);
    }

    pub fn encode(self) -> prometheus::Result<String> {
        let families: Vec<_> = self.families.into_iter().map(|family| family.1).collect();
        TextEncoder::new().encode_to_string(&families)
    }
}
