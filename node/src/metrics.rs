//! A node's metrics, between one report of them and the next.

use std::mem::take;
use std::time::Duration;

use testbed_emulator::Time;

use crate::interface::Report;

/// Counts are reported no more often than this, to keep the event log small.
const COUNT_PERIOD: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Metric {
    name: &'static str,
    value: f64,
    is_news: bool,
}

#[derive(Debug)]
pub(crate) struct Metrics {
    all: Vec<Metric>,
    /// The user's, which holds gauges back too.
    period: Option<Duration>,
    pub due: Option<Time>,
}

impl Metrics {
    pub fn new(period: Option<Duration>) -> Self {
        Self { all: Vec::new(), period, due: None }
    }

    pub fn count(&mut self, now: Time, name: &'static str, amount: u64) {
        self.change(now, name, |total| total + amount as f64);
    }

    /// Returns the report, if it is to go at once.
    pub fn gauge(&mut self, now: Time, name: &'static str, value: f64) -> Option<Report> {
        if self.period.is_none() {
            return Some(Report::Metric(name, value));
        }
        self.change(now, name, |_| value);
        None
    }

    fn change(&mut self, now: Time, name: &'static str, to: impl Fn(f64) -> f64) {
        match self.all.iter_mut().find(|metric| metric.name == name) {
            Some(metric) => {
                let value = to(metric.value);
                metric.is_news |= value != metric.value;
                metric.value = value;
            }
            None => self.all.push(Metric { name, value: to(0.0), is_news: true }),
        }
        self.due.get_or_insert(now + self.period.unwrap_or(COUNT_PERIOD));
    }

    /// Returns the metrics that have changed since they were last taken.
    pub fn take_news(&mut self) -> impl Iterator<Item = Report> {
        let report = |metric: &mut Metric| {
            take(&mut metric.is_news).then_some(Report::Metric(metric.name, metric.value))
        };
        self.all.iter_mut().filter_map(report)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_holds_gauges_back_and_only_their_last_value_is_told() {
        assert!(Metrics::new(None).gauge(Time::ZERO, "depth", 1.0).is_some());
        let hour = Duration::from_secs(3600);
        let mut metrics = Metrics::new(Some(hour));
        assert!([1.0, 2.0].into_iter().all(|value| metrics.gauge(Time::ZERO, "depth", value).is_none()));
        assert_eq!(metrics.due, Some(Time::ZERO + hour));
        assert!(matches!(metrics.take_news().collect::<Vec<_>>()[..], [Report::Metric("depth", 2.0)]));
        assert_eq!(metrics.take_news().count(), 0);
    }
}
