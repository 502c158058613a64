//! Cursor-on-Target, the language of TAK.

use std::time::{Duration, SystemTime};

use super::xml::{self, Element, element, leaf};
use super::{Feature, Fields};
use crate::error::invalid;
use crate::import::{Batch, derived_id};
use crate::text::{check_id, quote};
use crate::{Geometry, Invalid, Kind, NodePosition, Position, Problem, Triage};

/// A casualty evacuation request.
pub(crate) const CASUALTY: &str = "b-r-f-h-c";
pub(crate) const PING: &str = "t-x-c-t";
/// Our own fields, which other software carries along unread.
const DETAIL: &str = "__muster";
/// What the standard puts for a height or an error that nobody knows.
const UNKNOWN: &str = "9999999";
/// A 95 % radius in standard deviations, which is what `ce` is in.
const RADIUS_SIGMAS: f64 = 2.45;
/// The precedences of a casualty request, most urgent first.
const PRECEDENCES: [(&str, Triage); 5] = [
    ("urgent", Triage::Immediate),
    ("urgent_surgical", Triage::Immediate),
    ("priority", Triage::Delayed),
    ("routine", Triage::Minor),
    ("convenience", Triage::Minor),
];
const PATIENTS_MAX: usize = 100;
const CIRCLE_CORNERS: u32 = 36;
/// How long a client shows a survivor, zone or marker of which it hears no more.
pub(crate) const LIFETIME: Duration = Duration::from_secs(24 * 3600);
pub(crate) const NODE_LIFETIME: Duration = Duration::from_secs(180);

pub(super) fn read(text: &str, batch: &mut Batch<'_>) -> Result<(), Problem> {
    xml::records(text, &["event"], |line, event| match features(&event) {
        Ok(features) if features.is_empty() => {
            batch.notice(line, "a ping or a deletion was skipped");
            Ok(())
        }
        Ok(features) => features.into_iter().try_for_each(|feature| batch.add(line, Ok(feature))),
        Err(cause) => batch.add(line, Err(cause)),
    })
}

pub(super) fn write(features: impl Iterator<Item = Feature>, now: SystemTime) -> String {
    let events: String =
        features.flat_map(|feature| events(&feature, now)).map(|event| event + "\n").collect();
    format!("{}<events>\n{events}</events>\n", xml::DECLARATION)
}

/// What an event shows: one survivor for each patient of a casualty request, else one feature.
pub(crate) fn features(event: &Element) -> Result<Vec<Feature>, Invalid> {
    let required =
        |name| event.attribute(name).ok_or_else(|| invalid!("the event has no `{name}`"));
    let (kind, uid) = (required("type")?, required("uid")?);
    if kind.starts_with("t-") {
        return Ok(Vec::new());
    }
    let point = event.child("point").ok_or_else(|| invalid!("the event has no point"))?;
    let detail = |name| event.child("detail").and_then(|detail| detail.child(name));
    let mut fields = Fields::default();
    let ours = detail(DETAIL).map(|ours| &ours.attributes[..]).unwrap_or_default();
    ours.iter().for_each(|(name, value)| fields.push(name, value));
    let id = fields.take(&["id"]).unwrap_or_else(|| uid.to_owned());
    fields.push(
        "name",
        detail("contact").and_then(|contact| contact.attribute("callsign")).unwrap_or_default(),
    );
    let remarks = detail("remarks").map_or("", |remarks| &remarks.text);
    let mut note = detail("_medevac_").map(particulars).unwrap_or_default();
    note.retain(|line| !remarks.contains(line));
    fields.push("note", format!("{remarks}\n{}", note.join("\n")));
    let error = point
        .attribute("ce")
        .and_then(|ce| ce.parse::<f64>().ok())
        .filter(|ce| (0.01..10_000.0).contains(ce));
    if let Some(error) = error.filter(|_| ours.is_empty() && kind == CASUALTY) {
        fields.push("uncertainty_m", format!("{:.2}", error * RADIUS_SIGMAS));
    }
    let geometry = Some(shape(kind, point.position()?, event)?);
    let triages = match kind {
        CASUALTY => patients(detail("_medevac_"), fields.take(&["triage"]))?,
        _ => vec![String::new()],
    };
    let feature = |(index, triage): (usize, String)| {
        let mut fields = fields.clone();
        let is_usable = index == 0 && check_id(&id).is_ok();
        fields.push("id", if is_usable { id.clone() } else { derived_id(id.as_bytes(), index) });
        fields.push("triage", triage);
        Feature { geometry: geometry.clone(), fields }
    };
    Ok(triages.into_iter().enumerate().map(feature).collect())
}

/// The triage that a Muster node wrote into an event, before any client edited it.
pub(crate) fn original_triage(event: &Element) -> Option<Triage> {
    event.child("detail")?.child(DETAIL)?.attribute("triage")?.parse().ok()
}

/// When an event says that it was made.
pub(crate) fn time(event: &Element) -> Option<SystemTime> {
    humantime::parse_rfc3339_weak(event.attribute("time")?).ok()
}

/// What a casualty request says besides its counts: injuries, litters, the landing zone.
fn particulars(request: &Element) -> Vec<String> {
    let attributes =
        request.named("zmist").into_iter().chain([request]).flat_map(|it| &it.attributes);
    let says_more = |(name, value): &&(String, String)| {
        name != "title"
            && PRECEDENCES.iter().all(|(precedence, _)| name != precedence)
            && !["", "0", "false"].contains(&value.trim())
    };
    attributes.filter(says_more).map(|(name, value)| format!("{name}: {value}")).collect()
}

fn patients(request: Option<&Element>, ours: Option<String>) -> Result<Vec<String>, Invalid> {
    let mut triages = Vec::new();
    for (precedence, triage) in PRECEDENCES {
        let count = match request.and_then(|request| request.attribute(precedence)) {
            None | Some("" | "false") => 0,
            Some("true") => 1,
            Some(count) => {
                count.parse().ok().filter(|count| *count <= PATIENTS_MAX).ok_or_else(|| {
                    invalid!(
                        "{precedence}={} is not a number of patients up to {PATIENTS_MAX}",
                        quote(count)
                    )
                })?
            }
        };
        triages.extend(std::iter::repeat_n(triage.to_string(), count));
    }
    if triages.is_empty() {
        triages.push(ours.unwrap_or_else(|| Triage::Unknown.to_string()));
    }
    Ok(triages)
}

fn shape(kind: &str, centre: Position, event: &Element) -> Result<Geometry, Invalid> {
    let corner = |point: &str| match point.split(',').collect::<Vec<_>>()[..] {
        [lat, lon, ..] => Position::from_angles(lat, lon),
        _ => Err(invalid!("{} is not latitude,longitude", quote(point))),
    };
    let links = event.named("link").into_iter().filter_map(|link| link.attribute("point"));
    let path = links.map(corner).collect::<Result<Vec<_>, _>>()?;
    let radius =
        event.named("ellipse").first().and_then(|e| e.attribute("major")?.parse::<f64>().ok());
    Ok(match (kind, radius) {
        ("u-d-c-c", Some(radius)) => {
            let bearings =
                (0..CIRCLE_CORNERS).map(|step| f64::from(step * 360 / CIRCLE_CORNERS).to_radians());
            let ring = bearings
                .map(|bearing| centre.moved(radius * bearing.cos(), radius * bearing.sin()));
            Geometry::area(vec![vec![ring.collect::<Result<_, _>>()?]])
        }
        _ if kind == CASUALTY || path.len() < 2 => Geometry::Point(centre),
        _ if kind == "u-d-r" || (path.len() > 3 && path.first() == path.last()) => {
            Geometry::area(vec![vec![path]])
        }
        _ => Geometry::Lines(vec![path]),
    })
}

/// A survivor keeps their id, so that a casualty that came from a client stays one marker there.
fn uid(kind: Kind, id: &str) -> String {
    if kind == Kind::Survivor { id.to_owned() } else { format!("muster.{kind}.{id}") }
}

/// One event for each point, line or outer ring of a feature.
pub(crate) fn events(feature: &Feature, now: SystemTime) -> Vec<String> {
    let kind = feature.field("kind").parse().unwrap_or(Kind::Marker);
    let paths = match feature.shape() {
        Geometry::Area(polygons) => polygons.iter().map(|rings| &rings[0][..]).collect(),
        other => other.paths(),
    };
    let event = |(index, path): (usize, &[Position])| {
        let id = if index == 0 {
            feature.field("id").to_owned()
        } else {
            derived_id(feature.field("id").as_bytes(), index)
        };
        let ours: Vec<_> = feature
            .details()
            .map(|(name, value)| (name, if name == "id" { &id } else { value }))
            .collect();
        let detail = element("contact", &[("callsign", feature.field("name"))], "")
            + &leaf("remarks", feature.field("note"))
            + &element(DETAIL, &ours, "")
            + &drawing(feature, path)
            + "<archive/>";
        let sort = match kind {
            Kind::Survivor => CASUALTY,
            _ if path.len() == 1 => "b-m-p-s-m",
            _ => "u-d-f",
        };
        let error =
            feature.field("uncertaintym").parse().ok().map(|radius: f64| radius / RADIUS_SIGMAS);
        let place = Some(Geometry::Lines(vec![path.to_vec()]).centre());
        Event { uid: &uid(kind, &id), sort, place, error, lifetime: LIFETIME }.write(&detail, now)
    };
    paths.into_iter().enumerate().map(event).collect()
}

fn drawing(feature: &Feature, path: &[Position]) -> String {
    let Some(colour) = feature.colour() else {
        let link = |at: &Position| {
            element("link", &[("point", &format!("{},{}", at.lat(), at.lon()))], "")
        };
        let links: String = path.iter().filter(|_| path.len() > 1).map(link).collect();
        return links + r#"<strokeColor value="-16776961"/><labels_on value="true"/>"#;
    };
    let precedence =
        PRECEDENCES.into_iter().find(|(_, triage)| triage.name() == feature.field("triage"));
    let mut request = vec![("title", feature.field("name"))];
    request.extend(precedence.map(|(precedence, _)| (precedence, "1")));
    let argb = (0xff00_0000 | colour).cast_signed().to_string();
    element("_medevac_", &request, "") + &element("color", &[("argb", &argb)], "")
}

pub(crate) fn node(node: &NodePosition, now: SystemTime) -> String {
    let (uid, place) = (&uid(Kind::Node, &node.name), Some(node.position));
    let detail = element("contact", &[("callsign", &node.name)], "");
    Event { uid, sort: "a-f-G-E-S", place, error: None, lifetime: NODE_LIFETIME }
        .write(&detail, now)
}

/// Takes something off a client's map.
pub(crate) fn deletion(kind: Kind, id: &str, now: SystemTime) -> String {
    let uid = &*uid(kind, id);
    let link = element("link", &[("uid", uid), ("relation", "none"), ("type", "none")], "");
    Event::task(&format!("{uid}.delete"), "t-x-d-d").write(&(link + "<__forcedelete/>"), now)
}

pub(crate) fn pong(now: SystemTime) -> String {
    Event::task("takPong", "t-x-c-t-r").write("", now)
}

struct Event<'a> {
    uid: &'a str,
    sort: &'a str,
    place: Option<Position>,
    error: Option<f64>,
    lifetime: Duration,
}

impl<'a> Event<'a> {
    fn task(uid: &'a str, sort: &'a str) -> Self {
        Self { uid, sort, place: None, error: None, lifetime: NODE_LIFETIME }
    }

    fn write(&self, detail: &str, now: SystemTime) -> String {
        let [time, stale] =
            [now, now + self.lifetime].map(|at| humantime::format_rfc3339_millis(at).to_string());
        let [lat, lon] =
            self.place.map_or([0.0; 2], |at| [at.lat(), at.lon()]).map(|angle| angle.to_string());
        let error = self.error.map_or(UNKNOWN.to_owned(), |error| format!("{error:.2}"));
        let point =
            [("lat", &*lat), ("lon", &lon), ("hae", UNKNOWN), ("ce", &error), ("le", UNKNOWN)];
        let inner = element("point", &point, "") + &element("detail", &[], detail);
        let what = [("version", "2.0"), ("uid", self.uid), ("type", self.sort), ("how", "h-e")];
        let when = [("time", &*time), ("start", &time), ("stale", &stale)];
        element("event", &[&what[..], &when].concat(), &inner)
    }
}
