use std::time::SystemTime;

use proptest::prelude::*;

use super::*;
use crate::import::{FEATURES_MAX, Item};
use crate::testing::{at, seeded};
use crate::*;

const FORMATS: [Format; 5] = [Format::Csv, Format::GeoJson, Format::Gpx, Format::Kml, Format::Cot];
const TABLE: &str = "lat,lon,triage,confidence,note\n36.2021,36.1604,immediate,0.85,Café\n-0.1807,-78.4678,minor,,\n";

fn batch(file: impl AsRef<[u8]>) -> Result<Batch<'static>, String> {
    Batch::read(file.as_ref(), &ImportOptions::default(), &|_| ())
        .map_err(|error| error.to_string())
}

#[track_caller]
fn items(file: impl AsRef<[u8]>) -> Vec<Item> {
    batch(file).unwrap().items.into_iter().map(|(_, item)| item).collect()
}

#[track_caller]
fn reports(file: impl AsRef<[u8]>) -> Vec<Report> {
    let report = |item| if let Item::Survivor(report) = item { report } else { panic!("{item:?}") };
    items(file).into_iter().map(report).collect()
}

/// Each item as `kind name`, and then the notices.
fn summary(file: &str) -> Vec<String> {
    let batch = batch(file).unwrap();
    let items = batch.items.iter().map(|(_, item)| match item {
        Item::Survivor(report) => format!("survivor {}", report.triage),
        Item::Zone(zone) => format!("zone {}", zone.name),
        Item::Marker(marker) => format!("marker {}", marker.name),
    });
    items.chain(batch.notices.iter().map(|notice| notice.message.clone())).collect()
}

fn survivor(report: &Report) -> Survivor {
    Survivor {
        id: report.id.clone().unwrap(),
        position: report.position,
        triage: report.triage,
        source: report.source,
        disputed: false,
        distrusted: false,
        status: report.status,
        confidence: report.confidence,
        uncertainty: report.uncertainty,
        note: report.note.clone(),
        reported_by: "n1".into(),
        reported_at: SystemTime::UNIX_EPOCH,
        assessed_at: SystemTime::UNIX_EPOCH,
        has_left_node: false,
        duplicates: Vec::new(),
        duplicate_of: None,
    }
}

fn export(format: Format, reports: &[Report]) -> String {
    let features = reports.iter().map(|report| Feature::from(&survivor(report)));
    format.write(features, Some(Notation::Usng), SystemTime::UNIX_EPOCH)
}

#[test]
fn a_table_means_the_same_however_it_was_saved() {
    let clean = reports(TABLE);
    assert_eq!((clean[0].position, &*clean[0].note), (at(36.2021, 36.1604), "Café"));
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    assert_eq!(reports(utf16(&format!("\u{feff}{}", TABLE.replace(',', "\t")))), clean);
    for saved in [
        format!("\u{feff}{}", TABLE.replace('\n', "\r\n")),
        TABLE.replace('\n', "\r"),
        format!("{TABLE}Total,-42.3,,0.85,"),
        format!("sep=;\n{}", TABLE.replace(',', ";").replace('.', ",")),
        format!("\"Sector C, day 2\",,,,\n,,,,\n{}\n,,,,\n", TABLE.replace('\n', "\n\n")),
        format!("Location:,Antakya\n{TABLE}"),
        TABLE
            .replace("triage", "triage,triage colour")
            .replace("immediate", "immediate,red")
            .replace("minor", "minor,green"),
        TABLE.replace("lat,lon,triage", "Latitude (deg), LNG ,\"Triage\""),
        TABLE.replace("immediate", "RED").replace("minor", "P3").replace("0.85", "85 %"),
        TABLE.replace("triage", "Priority").replace("immediate", "P1"),
        TABLE.replace("36.2021,36.1604", "36°12.126'N,\"36°09'37.44\"\"E\""),
        TABLE.replace("lat,lon", "position").replace("21,36", "21 36").replace("07,-", "07 -"),
    ] {
        assert_eq!(reports(&saved), clean, "{saved}");
    }
}

#[test]
fn a_distance_may_have_spaces_between_its_thousands_or_three_decimals() {
    let table = "lat;lon;triage;uncertainty_m\n1,5;2;red;1\u{a0}500\n1.5;2;red;1.500";
    let distances = reports(table).into_iter().map(|report| report.uncertainty.map(f64::from));
    assert_eq!(distances.collect::<Vec<_>>(), [Some(1500.0), Some(1.5)]);
}

#[test]
fn a_code_page_is_read_when_it_is_named_or_plainly_western() {
    let latin = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    assert_eq!(reports(latin(TABLE)), reports(TABLE));
    assert!(batch(latin(TABLE)).unwrap().notices[0].message.contains("read as windows-1252"));

    let noted = |note: &[u8]| [b"lat,lon,triage,note\n1,2,red,", note].concat();
    let [russian, polish, damaged] = [&b"\xe4\xee\xec"[..], b"ma\xb3y", b"Caf\xc3\xa9 \xe9"];
    for note in [russian, polish, damaged] {
        assert!(batch(noted(note)).err().unwrap().contains("--encoding"), "{note:?}");
    }
    let options = ImportOptions { encoding: "windows-1251".parse().ok(), ..Default::default() };
    let named = Batch::read(&noted(russian), &options, &|_| ()).unwrap();
    assert_eq!(named.items[0].1, items(noted("дом".as_bytes()))[0]);
    let declared = export(Format::Gpx, &reports(TABLE)).replace("UTF-8", "ISO-8859-1");
    assert_eq!(reports(latin(&declared)), reports(TABLE));
}

#[test]
fn identical_rows_are_different_people_with_pinned_ids() {
    let ids: Vec<_> =
        reports("lat,lon,triage\n1,2,red\n1,2,red\n").into_iter().flat_map(|r| r.id).collect();
    assert_eq!(ids, ["vnrakdy3d72j6", "f34z8dq744ggm"]);
}

#[test]
fn every_problem_is_named_with_its_line() {
    let feature = |body: &str| format!("{{\"features\": [\n{{\"type\": \"Feature\", {body}}}]}}");
    for (file, expected) in [
        ("lat,lon,triage\r\n\r\n1,2,red\r\n91,2,red\r\n1,2,bleu".into(), "line 4: the latitude 91"),
        (
            "lat,lon,triage,note\n1,2,red,\"a\nb\"\n1,2,bleu,".into(),
            "line 4: \"bleu\" is not a triage",
        ),
        ("lat,lon,triage\n1,2,grey".into(), "differs between triage schemes"),
        ("lat,lon,triage\n1,5,2,5,red".into(), "line 2: the row has 5 cells"),
        ("lat,lon,triage\n(33.04),2,red".into(), "\"(33.04)\" is not a latitude"),
        ("lat,lon,triage\n1,2".into(), "before its triage"),
        ("lat,lon,triage\n,,red".into(), "no position"),
        ("lat,lon,triage,location\n,,red,12/4".into(), "no position"),
        (
            feature(&format!(
                r#""properties": {{"note": "{}"}}, "geometry": {{"type": "MultiPoint", "coordinates": {:?}}}"#,
                "x".repeat(16_000),
                [[1, 2]; 300]
            )),
            "repeat too often",
        ),
        ("lat,lon,triage\nNaN,2,red".into(), "latitude NaN"),
        ("lat,lon,triage,note\n1,2,red,\"a\n3,4,red,b\n".into(), "line 2: a quote opens"),
        (
            "lat,lon,triage,note\n1,2,red,\"a\n3,4,red,\"b\"\n".into(),
            "line 2: a quoted cell goes on",
        ),
        (
            "id,lat,lon,triage\na,1,2,red\na,3,4,red".into(),
            "line 3: the id \"a\" is used on line 2",
        ),
        ("lat,latitude,lon\n1,2,3".into(), "both give the latitude"),
        ("lat,lon,mgrs\n1,2,18SUJ2347806483".into(), "two positions"),
        ("lat,lon (°W),triage\n1,2,red".into(), "no header names the position"),
        ("lat,lon,triage,confidence\n1,2,red,85".into(), "0.85 or 85%"),
        ("lat;lon;triage;uncertainty_m\n1;2;red;1,500".into(), "thousands"),
        ("lat;lon;triage;uncertainty_m\n1,5;2;red;1.500".into(), "thousands"),
        ("// exported today\n{\"features\": []}".into(), "line 1: this is not JSON"),
        (
            feature(r#""geometry": null, "properties": {"triage": "red"}"#),
            "line 2: feature 1: it has a triage",
        ),
        (
            feature(r#""geometry": {"type": "Point", "coordinates": [37.7, -122.4]}"#),
            "longitude first",
        ),
        (
            feature(r#""geometry": {"type": "Polygon", "coordinates": [[[0, 0], [1, 1]]]}"#),
            "three corners",
        ),
        (
            feature(&format!("\"geometry\": {}{}", "[".repeat(9999), "]".repeat(9999))),
            "recursion limit",
        ),
        (r#"{"crs": {"name": "EPSG:3857"}, "features": []}"#.into(), "not in WGS 84"),
        (r#"{"Marker": []}"#.into(), "not GeoJSON"),
        ("{\"features\": [\n".into(), "line 2: this is not JSON"),
        ("<gpx>\n<wpt lat='1' lon='2'>".into(), "ends in the middle"),
        ("<gpx>\n\n<wpt lat='1'/></gpx>".into(), "line 3: the longitude is missing"),
        (
            "<!DOCTYPE k [<!ENTITY e 'x'>]><kml><Placemark>&e;</Placemark></kml>".into(),
            "entity \"e\"",
        ),
        ("<kml>".repeat(100), "nested at most"),
        ("<html></html>".into(), "not GPX, KML"),
        ("PK\x03\x04".into(), "workbook"),
        (" \n".into(), "empty"),
    ] as [(String, _); _]
    {
        let error = batch(&file).err().unwrap_or_else(|| panic!("{file} was read"));
        assert!(error.contains(expected), "{file}: {error}");
    }
}

#[test]
fn a_file_is_read_up_to_its_limit_of_features() {
    let table = |rows| format!("lat,lon,triage\n{}", "1,2,minor\n".repeat(rows));
    assert_eq!(items(table(FEATURES_MAX)).len(), FEATURES_MAX);
    let collection =
        format!(r#"{{"type":"FeatureCollection","features":[{}0]}}"#, "0,".repeat(9_000_000));
    for far_above in [table(9_000_000), collection] {
        assert!(batch(far_above).err().unwrap().contains("250000 features"));
    }
}

#[test]
fn nothing_is_dropped_without_a_notice() {
    assert_eq!(
        reports("lat,lon,triage,Age,status\n1,2,red,34,trapped")[0].note,
        "age: 34\nstatus: trapped"
    );
    let caltopo = r#"{"result": {"state": {"features": [
        {"type": "Feature", "properties": {"title": "Day 1", "class": "Folder"}},
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2, 0, 0]},
         "properties": {"title": "IPP", "marker-size": "1", "folderId": null}},
        {"type": "Feature", "properties": {"title": "AA", "priority": "HIGH", "status": "INPROGRESS"},
         "geometry": {"type": "Polygon", "coordinates": [[[0, 0], [1, 0, 5, 17e11], [1, 1]]]}}]}}}"#;
    let notices = [
        "\"Day 1\" has no position, and was skipped",
        "a point with no triage is a marker, not a survivor",
        "these were not kept: \"elevations and times\", \"marker-size\"",
    ];
    assert_eq!(summary(caltopo), [&["marker IPP", "zone AA"][..], &notices].concat());
    let labelled = "<kml><GroundOverlay/><Placemark><name><![CDATA[A&B]]></name><MultiGeometry>
        <Point><coordinates>0.5,0.2,0</coordinates></Point><Polygon><outerBoundaryIs><LinearRing>
        <coordinates>0, 0 1,0 1,1</coordinates></LinearRing></outerBoundaryIs></Polygon>
        </MultiGeometry></Placemark></kml>";
    assert_eq!(summary(labelled), ["zone A&B", "a groundoverlay was skipped"]);
    let points = "<trkpt lat='1' lon='2'/>".repeat(Geometry::POSITIONS_MAX + 1);
    let long = format!("<gpx><trk><name>T</name><trkseg>{points}</trkseg></trk></gpx>");
    assert_eq!(summary(&long), ["marker T", "marker T", "a very long line became several markers"]);
}

#[test]
fn no_casualty_or_detail_is_lost_to_a_vague_cell() {
    let blank = summary("lat,lon,triage\n1,2,");
    assert_eq!(blank, ["survivor unknown", "an empty triage was read as unknown"]);
    let rows =
        reports("lat,lon,status,priority,location\n1,2,deceased,black,12/4\n1,2,trapped,P1,");
    assert_eq!((rows[0].triage, rows[1].triage), (Triage::Deceased, Triage::Immediate));
    assert_eq!(rows[0].note, "location: 12/4\nstatus: deceased");
    let request =
        "<event uid='c' type='b-r-f-h-c'><point lat='1' lon='2'/><detail><remarks>roof</remarks>
        <_medevac_ urgent='1' litter='1' hoist='false'><zMistsMap><zMist i='burns'/></zMistsMap>
        </_medevac_></detail></event>";
    assert_eq!(reports(request)[0].note, "roof\ni: burns\nlitter: 1");
}

#[test]
fn geojson_means_the_same_in_utf16() {
    let file = export(Format::GeoJson, &reports(TABLE));
    let saved: Vec<_> = file.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(reports(saved), reports(TABLE));
}

#[test]
fn a_casualty_request_is_one_survivor_for_each_patient() {
    let stream =
        "<?xml version='1.0'?><event uid='c' type='b-r-f-h-c'><point lat='1' lon='2' ce='9999999'/>
        <detail><_medevac_ urgent='2' routine='1'/></detail></event><?xml version='1.0'?>
        <event uid='z' type='u-d-c-c'><point lat='1' lon='2'/><detail><contact callsign='Ring'/>
        <shape><ellipse major='50'/></shape></detail></event>";
    assert_eq!(
        summary(stream),
        ["survivor immediate", "survivor immediate", "survivor minor", "zone Ring"]
    );
}

#[test]
fn no_exported_cell_is_a_formula() {
    let report =
        Report { note: "=1+1".into(), ..Report::new(at(-1.5, 2.0), Triage::Minor).with_id("@a") };
    let table = export(Format::Csv, &[report]);
    assert!(table.contains("\n'@a,-1.5,2,minor,active,person,,,'=1+1,"), "{table}");
    let hidden = [Report { note: "x;=1;'-2\n@3".into(), ..reports(table).remove(0) }];
    let table = export(Format::Csv, &hidden);
    assert!(table.contains("\"x;'=1;''-2\n'@3\""), "{table}");
    assert_eq!(reports(table), hidden);
}

#[test]
fn zones_and_markers_survive_export() {
    let file = r#"[{"type": "Feature", "properties": {"id": "m", "name": "<Path>", "note": "a & b"},
        "geometry": {"type": "LineString", "coordinates": [[0, 0], ["1", "1"]]}},
        {"type": "Feature", "properties": {"id": "z", "name": "C-6", "priority": 3.0, "status": "cleared", "coverage": 1},
        "geometry": {"type": "MultiPolygon", "coordinates": [[[[5, 5], [6, 5], [6, 6]]],
            [[[0, 0], [3, 0], [3, 3]], [[2, 1], [2.5, 1], [2.5, 2]]]]}}]"#;
    let before = items(file);
    let [Item::Marker(marker), Item::Zone(zone)] = &before[..] else { panic!("{before:?}") };
    let mut features = [&marker.geometry, &zone.geometry]
        .map(|geometry| Feature { geometry: Some(geometry.clone()), ..Feature::default() });
    for (name, value) in [("id", "m"), ("name", "<Path>"), ("note", "a & b")] {
        features[0].fields.push(name, value);
    }
    for (name, value) in
        [("id", "z"), ("name", "C-6"), ("priority", "3"), ("status", "cleared"), ("coverage", "1")]
    {
        features[1].fields.push(name, value);
    }
    for format in [Format::GeoJson, Format::Gpx, Format::Kml] {
        let file = format.write(features.iter().cloned(), None, SystemTime::UNIX_EPOCH);
        assert_eq!(items(&file), before, "{file}");
    }
}

prop_compose! {
    fn any_report()(
        id in r#"[a-z0-9=@'"<&,;/é-][a-z ]{0,3}[a-z0-9]"#,
        (lat, lon) in (-89.0..89.0, -179.0..179.0),
        triage in "immediate|delayed|minor|unknown|expectant|deceased",
        (status, source) in ("active|rescued|false-positive", "person|sensor"),
        confidence in prop::option::of(0.0..=1.0),
        uncertainty in prop::option::of(0.0..2000.0),
        note in r#"([=+@'"<>&,;\n\t\r \x01\]-]|amp;|\PC){0,12}"#,
    ) -> Report {
        Report {
            status: status.parse().unwrap(),
            source: source.parse().unwrap(),
            confidence: confidence.map(Fraction::nearest),
            uncertainty: uncertainty.map(|metres: f64| metres.try_into().unwrap()),
            note: crate::text::tidy("a note", &note).unwrap(),
            ..Report::new(at(lat, lon), triage.parse().unwrap()).with_id(id)
        }
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn export_then_import_gives_the_same_survivor(report in any_report()) {
        let before = [report];
        for format in FORMATS {
            let file = export(format, &before);
            prop_assert_eq!(Format::of(&file), format);
            prop_assert_eq!(&reports(&file), &before, "{}", file);
        }
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_with_a_cause(
        report in any_report(),
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..8_usize, r#"[<>/"',;&\n\[\]{}:0-9é-]{0,3}"#), 1..4),
    ) {
        for format in FORMATS {
            let mut file = export(format, std::slice::from_ref(&report)).into_bytes();
            for (index, removed, inserted) in &edits {
                let start = index.index(file.len());
                file.splice(start..file.len().min(start + removed), inserted.bytes());
            }
            prop_assert!(batch(&file).err().is_none_or(|error| error.lines().count() > 1));
        }
    }
}
