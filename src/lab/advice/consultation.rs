//! Advice for people: in words, tables and curves, and as JSON.

use anyhow::Result;
use indicatif::ProgressBar;
use serde::Serialize;

use super::inquiry::{Answer, Estimate, Inquiry};
use crate::base::MIB;
use crate::base::units::format_size;
use crate::lab::report::{Page, Plot, Scale, Sheet, significant};
use crate::lab::simulate::cores;
use crate::model::advice::{
    Advice, Candidate, RuleAdvice, Subject, Verdict, command, percent, range, rate, seconds,
    signed_percent,
};
use crate::model::demand::{Demand, Pace};
use crate::model::disk::Direction::Read;
use crate::model::papers::fuzzy::RuleBase;
use crate::model::predict::Predictor;
use crate::model::profile::Summary;
use crate::raid::Level;

/// Advice with all that goes round it.
pub struct Consultation {
    inquiry: Inquiry,
    /// The export's name, for a running array.
    array: Option<String>,
    /// `None` if there was no traffic at all.
    advice: Option<Advice>,
    rules: Vec<(RuleAdvice, Estimate)>,
}

impl Consultation {
    pub fn hold(
        inquiry: Inquiry,
        array: Option<String>,
        fuzzy: &RuleBase,
        progress: &ProgressBar,
    ) -> Result<Self> {
        let (answer, subject) = (inquiry.answer(cores(), progress)?, &inquiry.subject);
        let rules = |answer: &Answer| {
            let rules = answer.classic(subject, fuzzy).into_iter();
            rules.map(|(rule, shape)| (rule, answer.estimate(subject, &shape))).collect()
        };
        let rules = answer.as_ref().map(rules).unwrap_or_default();
        Ok(Self { inquiry, array, advice: answer.map(|it| it.advice), rules })
    }

    fn demand(&self) -> Option<&Demand> {
        self.inquiry.evidence.load.as_ref().map(|(demand, _)| demand)
    }

    pub fn headline(&self) -> String {
        self.advice.as_ref().map_or_else(Advice::too_little_traffic, Advice::headline)
    }

    /// The advice, if there was enough traffic for its details to be worth reading.
    fn sound_advice(&self) -> Option<&Advice> {
        self.advice.as_ref().filter(|advice| advice.verdict != Verdict::TooLittleTraffic)
    }

    pub fn reason(&self) -> Option<String> {
        self.sound_advice().map(Advice::reason)
    }

    /// The reason, and the problems that the headline does not name.
    pub fn paragraphs(&self) -> Vec<String> {
        let problems = self.sound_advice().into_iter().flat_map(Advice::lesser_problems);
        self.reason().into_iter().chain(problems).collect()
    }

    /// What the advice rests on.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let Inquiry { subject: Subject { geometry, disk, .. }, engine, .. } = &self.inquiry;
        let cache = engine
            .as_ref()
            .map_or("bare".into(), |engine| format!("{} of cache", format_size(engine.cache.size)));
        let speed = format!(
            "{} to position, {}",
            seconds(disk.positioning_time(Read)),
            rate(disk.transfer_rate(Read))
        );
        let about = if disk.description.is_empty() {
            String::new()
        } else {
            format!(" ({})", disk.description)
        };
        let mut facts = vec![
            ("array", format!("{geometry}, {cache}")),
            ("members", format!("{}{about}: {speed}", disk.name)),
        ];
        facts.extend(
            self.demand().map(|demand| ("load", demand.describe(self.inquiry.evidence.pattern))),
        );
        facts.extend(self.inquiry.evidence.summary.as_ref().map(
            |Summary { requests, bytes, active_time, .. }| {
                let time = if *active_time > 0.0 {
                    format!(" in {}", seconds(*active_time))
                } else {
                    String::new()
                };
                ("seen", format!("{requests} requests, {}{time}", format_size(*bytes)))
            },
        ));
        if let Some(advice) = self.sound_advice().filter(|advice| advice.trusted) {
            facts.extend(advice.check.map(|check| {
                let [measured, replayed] =
                    [check.measured_bytes_per_second, check.replayed_bytes_per_second].map(rate);
                let miss = signed_percent(check.miss());
                let text = format!(
                    "the array did {measured}, and its replay {replayed} ({miss}); unlike the table, \
                     both leave out destaging what the array's cache kept"
                );
                ("check", text)
            }));
            facts.extend(advice.caveats.iter().map(|caveat| ("note", caveat.clone())));
        }
        facts
    }

    pub fn candidates(&self) -> Option<Sheet> {
        let advice = self.sound_advice()?;
        let second = advice.candidates.iter().any(|at| at.geometry.second_unit().is_some());
        let columns = |all: [String; 11]| {
            let levels = self.inquiry.compare_levels;
            let shown = [levels, true, second, true, true, true, true, true, levels, levels, true];
            all.into_iter().zip(shown).filter(|(_, shown)| *shown).map(|(cell, _)| cell)
        };
        let headings = [
            "level",
            ">unit",
            ">second unit",
            ">throughput",
            ">response",
            ">busy",
            ">gain",
            ">range",
            ">capacity",
            ">survives",
            "",
        ];
        let mut sheet = Sheet::new(columns(headings.map(String::from)));
        for candidate in &advice.candidates {
            let Candidate { geometry, prediction, .. } = candidate;
            sheet.row(columns([
                geometry.level().title(),
                format_size(geometry.stripe_unit()),
                geometry.second_unit().map(format_size).unwrap_or_default(),
                rate(prediction.bytes_per_second),
                seconds(prediction.response_time),
                percent(prediction.utilisation),
                signed_percent(candidate.gain.gain),
                if *candidate == advice.present { String::new() } else { range(&candidate.gain) },
                format_size(candidate.capacity),
                format!("{} lost", candidate.tolerance),
                mark(advice, candidate).into(),
            ]));
        }
        Some(sheet)
    }

    pub fn rules(&self) -> Option<Sheet> {
        self.sound_advice().filter(|advice| advice.present.geometry.level() != Level::Raid1)?;
        let mut sheet =
            Sheet::new(["classic rule", ">says", ">nearest unit", ">throughput", ">gain", ""]);
        for (RuleAdvice { rule, exact_unit, stripe_unit }, estimate) in &self.rules {
            let size = |bytes| if bytes == 0 { "-".into() } else { format_size(bytes) };
            let [exact, unit] = [*exact_unit as u64, *stripe_unit].map(size);
            let speed = rate(estimate.bytes_per_second);
            let source = if estimate.replayed { "" } else { "not replayed" }.into();
            sheet.row([
                rule.to_string(),
                exact,
                unit,
                speed,
                signed_percent(estimate.gain),
                source,
            ]);
        }
        Some(sheet)
    }

    /// What the change costs, and the command that makes it.
    pub fn how_to(&self) -> Option<(String, String)> {
        let advice = self.sound_advice()?;
        let reshape = advice.reshape?;
        let cost = format!(
            "The reshape moves {} in about {} if the array is idle, and repays itself after {} of this load.",
            format_size(reshape.bytes),
            seconds(reshape.seconds),
            seconds(reshape.payback_seconds),
        );
        Some((cost, self.command(advice)))
    }

    fn command(&self, advice: &Advice) -> String {
        command(&self.inquiry.subject.geometry, &advice.recommended.geometry, self.array.as_deref())
    }

    /// Every candidate, in bytes and seconds.
    pub fn csv(&self) -> String {
        let mut sheet = Sheet::new([
            "level",
            "stripe_unit",
            "second_unit",
            "bytes_per_second",
            "response_seconds",
            "utilisation",
            "gain",
            "capacity",
            "tolerance",
            "gain_low",
            "gain_high",
        ]);
        for Candidate { geometry, prediction, gain, capacity, tolerance } in
            self.advice.iter().flat_map(|advice| &advice.candidates)
        {
            let second = geometry.second_unit().map(|unit| unit.to_string()).unwrap_or_default();
            let shape = [geometry.level().to_string(), geometry.stripe_unit().to_string(), second];
            let figures = [
                prediction.bytes_per_second.round(),
                prediction.response_time,
                prediction.utilisation,
                gain.gain,
                *capacity as f64,
                *tolerance as f64,
                gain.gain_low,
                gain.gain_high,
            ];
            sheet.row(shape.into_iter().chain(figures.map(|figure| figure.to_string())));
        }
        sheet.to_csv()
    }

    pub fn json(&self) -> impl Serialize {
        #[derive(Serialize)]
        struct Rule<'a> {
            #[serde(flatten)]
            advice: &'a RuleAdvice,
            #[serde(flatten)]
            estimate: &'a Estimate,
        }
        let rules = self.rules.iter().map(|(advice, estimate)| Rule { advice, estimate });
        let mut value = match &self.advice {
            Some(advice) => serde_json::json!(advice),
            None => serde_json::json!(self.inquiry.subject.geometry),
        };
        if self.advice.is_none() {
            value["verdict"] = serde_json::json!(Verdict::TooLittleTraffic);
            value["trusted"] = false.into();
            for key in ["bytes_per_second", "recommended", "reshape", "check"] {
                value[key] = ().into();
            }
            for key in ["candidates", "caveats", "problems"] {
                value[key] = serde_json::json!([]);
            }
        }
        if let Some(advice) = self.advice.as_ref().filter(|advice| advice.reshape.is_some()) {
            value["reshape"]["command"] = self.command(advice).into();
        }
        value["advice"] = self.headline().into();
        value["reason"] = self.reason().into();
        value["rules"] = serde_json::json!(rules.collect::<Vec<_>>());
        value["disk"] = serde_json::json!(self.inquiry.subject.disk);
        value["workload"] = serde_json::json!(self.inquiry.evidence.summary);
        value
    }

    pub fn html(&self) -> String {
        let mut page = Page::new(&self.headline());
        self.paragraphs().iter().for_each(|text| _ = page.paragraph(text));
        page.facts(&self.facts());
        if let Some((cost, command)) = self.how_to() {
            page.paragraph(&cost);
            page.code(&command);
        }
        if let (Some(advice), Some(demand)) = (self.sound_advice(), self.demand()) {
            page.heading("Candidates");
            let throughput = |at: &Candidate| at.prediction.bytes_per_second / MIB as f64;
            let response = |at: &Candidate| at.prediction.response_time * 1e3;
            let curves = [
                by_unit(advice, "Predicted throughput", "MiB/s", throughput),
                by_unit(advice, "Predicted response time", "ms", response),
            ];
            for plot in curves.iter().filter(|plot| !plot.is_flat()) {
                page.plot(plot);
            }
            self.candidates().map(|sheet| page.sheet(&sheet));
            let by_concurrency = self.by_concurrency(advice, demand);
            if !by_concurrency.is_flat() {
                page.heading("If the load grows or shrinks").plot(&by_concurrency);
            }
            self.rules()
                .map(|sheet| page.heading("What the classic rules would say").sheet(&sheet));
        }
        page.to_html()
    }

    fn by_concurrency(&self, advice: &Advice, demand: &Demand) -> Plot {
        let mut plot = Plot::new(
            "The bare array's throughput by the queueing model, for clients that do not think",
            "Concurrency",
            Scale::Log,
            "MiB/s",
        );
        let mut shapes =
            vec![("now", &advice.present), ("fastest for this load", &advice.recommended)];
        shapes.dedup_by_key(|(_, candidate)| candidate.geometry);
        for (name, Candidate { geometry, .. }) in shapes {
            let point = |concurrency: u32| {
                let demand = Demand {
                    pace: Pace::Closed { concurrency, think_time: 0.0 },
                    ..demand.clone()
                };
                let model = Predictor::new(&self.inquiry.subject.disk, &demand);
                let speed = model.predict(geometry).bytes_per_second;
                (concurrency.into(), speed / MIB as f64)
            };
            plot.series(
                &format!("{name}: {geometry}"),
                (0..8).map(|doublings| point(1 << doublings)),
            );
        }
        plot
    }
}

fn of_level(advice: &Advice, level: Level) -> impl Iterator<Item = &Candidate> {
    advice.candidates.iter().filter(move |at| at.geometry.level() == level)
}

fn by_unit(advice: &Advice, title: &str, unit: &str, value: impl Fn(&Candidate) -> f64) -> Plot {
    let mut plot = Plot::new(title, "Stripe unit", Scale::Sizes, unit);
    let point = |at: &Candidate| (at.geometry.stripe_unit() as f64, value(at));
    for level in Level::ALL.into_iter().filter(|&level| of_level(advice, level).next().is_some()) {
        plot.series(&level.title(), of_level(advice, level).map(point));
    }
    let mut marked = vec![&advice.present, &advice.recommended];
    marked.dedup_by_key(|at| at.geometry);
    for at in marked {
        let (mark, size) = (mark(advice, at), format_size(at.geometry.stripe_unit()));
        let mut name = format!("{mark}: {size}, {} {unit}", significant(value(at)));
        if *at == advice.present {
            plot.mark(&name, point(at));
            continue;
        }
        name += &format!(", a gain of {}", range(&at.gain));
        // A gain raises the throughput, and shortens the response.
        let rises = (value(at) > value(&advice.present)) == (at.gain.gain > 0.0);
        let end =
            |gain: f64| ((1.0 + gain) / (1.0 + at.gain.gain)).powi(if rises { 1 } else { -1 });
        plot.mark(&name, point(at))
            .spread([at.gain.gain_low, at.gain.gain_high].map(|it| value(at) * end(it)));
    }
    plot
}

/// What the table and the plots call a candidate, if anything.
fn mark(advice: &Advice, candidate: &Candidate) -> &'static str {
    match candidate.geometry {
        shape if shape == advice.present.geometry => "now",
        shape if shape != advice.recommended.geometry => "",
        _ if advice.verdict == Verdict::Change => "recommended",
        _ => "fastest",
    }
}
